"""From files and tables to `Sequences`, and from there to the codes that models see."""
