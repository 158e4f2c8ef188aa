"""Who was infected, when, by whom and by which route, drawn from a fit. Answers are functions of these."""
