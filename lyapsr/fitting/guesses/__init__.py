"""First guesses at poles, dead times and hidden states. The likelihood judges them afterwards."""
