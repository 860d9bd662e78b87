"""Where a site lives on the broker."""

import hashlib
import re
from dataclasses import dataclass
from urllib.parse import quote


def identifier(name: str) -> str:
    """Only letters, digits and "_". A name that had to be changed gets a digest, so no two are alike."""
    if re.fullmatch(r"[a-z0-9]+", name):
        return name
    readable = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:30]
    return f"{readable}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"


@dataclass(frozen=True)
class Topics:
    """A dry run has topics of its own, so that it can run beside the site's real daemon."""

    site_name: str
    dry_run: bool = False

    @property
    def root(self) -> str:
        level = re.sub(r"[/+#%]", lambda match: quote(match[0], safe=""), self.site_name)
        return f"ems/{level}" + "/dry-run" * self.dry_run

    def __getitem__(self, leaf: str) -> str:
        return f"{self.root}/{leaf}"
