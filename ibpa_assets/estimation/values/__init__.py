"""From each bid to bounds on its value, and the paper's pooled distribution of values."""
