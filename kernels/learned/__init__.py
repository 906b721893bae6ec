"""The morph recurrence with learned costs: candidates, their features, two networks, and the path."""
