-- Marks an asset as holding under the present settings. It keeps the run that really made it.
UPDATE pipeline_steps
SET position = (SELECT max(position) + 1 FROM pipeline_steps), settings_fingerprint = $settings
WHERE asset = $asset;
