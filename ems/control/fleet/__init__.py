"""Control of a fleet of laptops through their outlets."""
