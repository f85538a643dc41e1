"""VTK's XML files, which every ParaView opens. They are for viewing, and are not read back."""
