"""The daemon on MQTT. `broker` and `topics` are light enough for `ems ctl` to import."""
