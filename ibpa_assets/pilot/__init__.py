"""A live experiment between a plan and today's auction: its design, and what it measures."""
