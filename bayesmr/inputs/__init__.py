"""From what a user gives, arrays or a formula and a table, to a model's rows and terms."""
