//! End-to-end stories, a small shell runner, the demo and the benchmark.
