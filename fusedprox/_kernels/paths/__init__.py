"""Solution paths over lam."""
