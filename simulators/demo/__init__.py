"""`ems demo`: the real daemon, on a simulated building and a fast clock."""
