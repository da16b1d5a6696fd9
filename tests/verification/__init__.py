"""Problems whose true errors are known, to judge the error estimate by (docs/verification.md)."""
