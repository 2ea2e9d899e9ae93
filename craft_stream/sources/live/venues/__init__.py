"""Following a venue: socket, trade queue, source, gap recovery, in the order that trades flow."""
