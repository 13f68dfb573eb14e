"""`Study`: its ledger, reserve, items and file."""
