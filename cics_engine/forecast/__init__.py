"""What the past says about the coming hours: load, power, carbon and price."""
