"""Which modules run, and how hard? What does the site offer?"""
