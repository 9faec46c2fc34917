//! A message broker for the processes of one Linux host.
