"""What the report of a fit says: error bars, rivals, findings and doubts."""
