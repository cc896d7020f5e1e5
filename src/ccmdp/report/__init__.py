"""What people read: terminal summaries, figures and the HTML report.

- For a terminal: `summary` of a solution, `overview` of a problem, `simulations`, `sweeps`, `progress`, and
  the tables of `terminal`.
- For Matplotlib: `maps` over time and state, `curves` and `limits`. They draw on `canvas`.
- `planes` finds the grid that states lie on, and `plane_maps` draws in it. `frontier` draws a comparison, and
  `comparisons` tabulates one.
- `html` fills in `page.html`, with a problem put in plain `words` and its numbers in `amounts`.
- `ranges` shortens a policy to runs of states and epochs, for the summary and the page. `epochs` says
  how the constraints stand, for both.
"""
