"""The one way in for data files and service replies: `read_file` and `read_bytes`."""

from ems.feeds.files.contents import Contents, NoDataYetError, Options, RateLimitedError, ServiceError
from ems.feeds.files.reader import DataFile, read_bytes, read_file

__all__ = [
    "Contents",
    "DataFile",
    "NoDataYetError",
    "Options",
    "RateLimitedError",
    "ServiceError",
    "read_bytes",
    "read_file",
]
