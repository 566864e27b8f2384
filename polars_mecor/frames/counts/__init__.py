"""From the caller's columns to the table of counts behind `shares`, in one `group_by`."""
