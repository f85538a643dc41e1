"""What is read off a state: fields, flow rates, loads and balances."""
