//! Gleaner's test kit.
