"""From a solved grid to a result: its flow, its faces and its balances."""
