"""Every claim of five papers on nonlinear incidence, checked by computation. docs/papers.md holds the verdicts."""
