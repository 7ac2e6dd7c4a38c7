"""What a run stores, prints and draws."""
