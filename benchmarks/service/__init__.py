"""What the benchmarks of the running daemon share: `daemon`, `soak` and `campus`. They need Linux."""
