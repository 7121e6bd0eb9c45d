"""Named conditions in, plans and estimates out. Campaigns, Ax and the report share it."""
