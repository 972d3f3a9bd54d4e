"""``Result``, its records, its summary and its exports."""
