"""The aggregator's side: predicts its fleet and picks the command."""
