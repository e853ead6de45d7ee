"""What a method must offer, what it hands over, and how that becomes a result."""
