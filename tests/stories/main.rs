//! End-to-end stories on the real programs. They share one test binary, since linking is what
//! costs; the harness is in `tests/src`.

mod harness;
