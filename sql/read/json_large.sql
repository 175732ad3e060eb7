-- The records with so many brackets that they could be nested very deeply.
SELECT text, line
FROM (SELECT line, value::VARCHAR AS text FROM ({values}))
WHERE CASE WHEN strlen(text) > {brackets} THEN
    2 * strlen(text) - strlen(replace(text, '[', '')) - strlen(replace(text, '{{', '')) > {brackets}
END;
