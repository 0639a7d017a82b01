"""The checks. Each public function takes ``quick`` and yields rows of the table."""
