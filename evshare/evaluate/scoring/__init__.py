"""From recorded episodes to audited scores, tables and words."""
