"""Slot effects, segment click effects and quality scores."""
