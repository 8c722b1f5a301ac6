"""Where returns come from: the paper's simulated market, and users' files."""
