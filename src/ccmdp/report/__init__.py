"""What people read: terminal summaries, figures and the HTML report."""
