"""What do the sequences look like? Counts of states, spells and transitions, with no model between.

`grouped` holds the data with their groups, and `time_axis` places their rows in time. `tables` and `spells` count, and
`pictures` draws. `question` faces the user, and the report's chapters on the data use the same parts.
"""

from lagwise.workflow.questions.describe.question import Description, describe

__all__ = ["Description", "describe"]
