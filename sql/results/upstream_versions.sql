-- The data version of everything that $asset rests on.
SELECT ancestor, data_version
FROM ancestors LEFT JOIN _asset_versions AS versions ON versions.asset = ancestor
WHERE ancestors.asset = $asset AND ancestor <> $asset
ORDER BY ancestor;
