"""ComparativeAR: a hierarchical model of the strength of regulation in many populations."""
