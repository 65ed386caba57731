"""Reading and writing tables as people keep them: delimited text, workbooks and data frames.

The format is described under "Tables" in docs/formats.md. Reading goes through these layers, each of
which uses only those before it:

1. `headings`, `cells` and `parsing` find the table in a source, and return it as a `Sheet` of text.
2. `numbers`, `ids`, `steps` and `times` convert a sheet's columns to numbers, indices and times.
3. `neighbours` and `companions` find the small tables that lie beside the main one. `parameters`,
   `observations`, `switching` and `lists` read those that need more than a few lines.
4. `reader` puts it all together as a `Problem`, and `writer` does the reverse.

`history` and `timeline` read another kind of table: what has happened in an episode so far. `strategies`
reads a third kind, and `outcome_columns` finds the columns of outcomes.

Every error names the file, the line and the cause. Input that could mean two things is read in the
documented way, with a warning that says how to be explicit.
"""
