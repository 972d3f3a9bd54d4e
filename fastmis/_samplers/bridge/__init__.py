"""The evidence from posterior draws that the caller already has."""
