"""Which modules run, and how hard, and what the site offers."""
