"""Quick parsers for clean text. Each refuses whatever it is not sure of, and a careful reader then takes over."""
