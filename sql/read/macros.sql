-- How people write numbers, money and times. Each macro tries the plain spelling first, so that
-- clean cells cost one cheap test.

-- A cell without its padding, or NULL if that is all it has.
CREATE OR REPLACE TEMP MACRO tidy(cell) AS CASE
    WHEN ascii(cell) BETWEEN 33 AND 126 AND strlen(cell) = length(cell) AND ascii(cell[-1]) > 32
        THEN cell
    ELSE nullif(nfc_normalize(regexp_replace(cell, '^[\s\pZ\pC]+|[\s\pZ\pC]+$', '', 'g')), '')
END;

CREATE OR REPLACE TEMP MACRO is_dash(cell) AS cell IN ('-', '--', '---', '–', '—');
CREATE OR REPLACE TEMP MACRO is_missing(cell) AS CASE
    WHEN strlen(cell) > 4 OR ascii(cell) BETWEEN 48 AND 57 THEN false
    ELSE cell IS NULL OR is_dash(cell) OR lower(cell) IN ('na', 'n/a', 'nan', 'nat', 'null', 'none', '\n')
END;

-- Warehouses write a null as \N.
CREATE OR REPLACE TEMP MACRO unless_null(cell) AS coalesce(nullif(cell, '\N'), '');
-- One part of a compound key, escaped so that no two keys read the same. NULL if it is missing.
CREATE OR REPLACE TEMP MACRO key_part(cell) AS
    CASE WHEN NOT is_missing(cell) THEN replace(replace(cell, '\', '\\'), '|', '\|') END;
-- Whether an impression was clicked, as a count.
CREATE OR REPLACE TEMP MACRO flag_count(cell) AS CASE
    WHEN lower(cell) IN ('true', 't', 'yes', 'y') THEN 1
    WHEN lower(cell) IN ('false', 'f', 'no', 'n') THEN 0
END;
CREATE OR REPLACE TEMP MACRO is_on(cell) AS CASE
    WHEN lower(cell) IN ('1', '1.0', 'on', 'enabled', 'active') THEN true
    WHEN lower(cell) IN ('0', '0.0', 'off', 'disabled', 'inactive') THEN false
    ELSE flag_count(cell) = 1
END;
CREATE OR REPLACE TEMP MACRO price_basis(cell) AS
    CASE lower(cell) WHEN 'cpc' THEN 'click' WHEN 'cpm' THEN 'thousand' END;

CREATE OR REPLACE TEMP MACRO currency_pattern() AS
    '(?:[A-Z]{{0,2}}\$|\p{{Sc}}|{currency_codes}|kr\.?|zł|Kč|円|元)';
CREATE OR REPLACE TEMP MACRO currency_sign(cell) AS CASE
    WHEN try_cast(cell AS DOUBLE) IS NULL THEN nullif(regexp_extract(cell, currency_pattern()), '')
END;
-- Many currencies share `$`, so a sign is refused only where it cannot mean the row's currency.
CREATE OR REPLACE TEMP MACRO sign_contradicts(sign, code) AS CASE
    WHEN sign IS NULL OR NOT regexp_full_match(code, '{currency_codes}') THEN false
    WHEN sign = '€' THEN code <> 'EUR'
    WHEN sign = '£' THEN code NOT IN ('GBP', 'EGP')
    WHEN sign = '¥' THEN code NOT IN ('JPY', 'CNY')
    WHEN sign = '$' THEN code NOT LIKE '%D' AND code NOT IN ('BRL', 'MXN', 'ARS', 'CLP', 'COP')
    ELSE regexp_full_match(sign, '[A-Z]{{3}}') AND sign <> code
END;

CREATE OR REPLACE TEMP MACRO amount_problem(name, is_empty, amount, sign, code, most) AS name || CASE
    WHEN is_empty THEN NULL
    WHEN amount IS NULL OR isnan(amount) THEN ' is not a number'
    WHEN amount < 0 THEN ' is negative'
    WHEN amount > most THEN ' is too large to be real'
    WHEN sign_contradicts(sign, upper(code)) THEN ' is not in the currency of its row'
END;

-- A number's digits, sign and marks: in ASCII, without a currency or percent sign, and with `_`
-- between groups of thousands that were set apart by spaces or apostrophes.
CREATE OR REPLACE TEMP MACRO bare(cell) AS regexp_replace(
    regexp_replace(
        regexp_replace(
            translate(cell, '０１２３４５６７８９．，－−_', '0123456789.,--?'), '^\((.*)\)$', '-\1'
        ),
        '^([+-]?)' || currency_pattern() || '\pZ*|\pZ*(?:' || currency_pattern() || '|%)$', '\1'
    ),
    '[\pZ''’]', '_', 'g'
);
CREATE OR REPLACE TEMP MACRO with_point(digits) AS CASE WHEN regexp_full_match(
    digits, '[+-]?(\d*|[1-9]\d{{0,2}}([,_]\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})(\.\d*)?([eE][+-]?\d+)?'
) THEN try_cast(translate(digits, ',_', '') AS DOUBLE) END;

CREATE OR REPLACE TEMP MACRO plain_number(cell) AS
    CASE WHEN NOT contains(cell, '_') THEN try_cast(cell AS DOUBLE) END;
-- The number in a cell whose decimal mark is `mark`, or NULL.
CREATE OR REPLACE TEMP MACRO to_number(cell, mark) AS CASE
    WHEN mark = '.' AND NOT contains(cell, '_') AND try_cast(cell AS DOUBLE) IS NOT NULL
        THEN cell::DOUBLE
    WHEN mark = '.' THEN with_point(bare(cell))
    WHEN regexp_full_match(cell, '\d+(,\d+)?') THEN replace(cell, ',', '.')::DOUBLE
    ELSE with_point(translate(bare(cell), '.,', ',.'))
END;

-- The decimal mark that a cell proves, or `?.` and `?,` for the likes of 1.234 and 1,234.
CREATE OR REPLACE TEMP MACRO mark_shown(cell) AS CASE
    WHEN NOT contains(cell, '.') AND NOT contains(cell, ',') THEN 'none'
    WHEN regexp_full_match(cell, '[1-9]\d{{0,2}}\.\d{{3}}') THEN '?.'
    WHEN try_cast(cell AS DOUBLE) >= 0 AND ascii(cell) <> 43 THEN '.'
    WHEN to_number(cell, '.') IS NULL THEN CASE WHEN to_number(cell, ',') IS NOT NULL THEN ',' END
    WHEN to_number(cell, ',') IS NULL THEN '.'
    WHEN to_number(cell, '.') <> to_number(cell, ',') THEN if(contains(cell, ','), '?,', '?.')
END;

CREATE OR REPLACE TEMP MACRO clock_pattern() AS
    '(?i)(?:[T_:-]|,?\s+(?:at\s+)?)([01]?\d|2[0-4]):([0-5]\d)(?::[0-6]\d(?:[.,]\d+)?)?\s*([ap]\.?m\.?)?'
    || '\s*(?:(Z|UTC|GMT)?\s*(?:([+-])([01]?\d):?([0-5]\d)?)?|[A-Z]{{2,5}})(?:\s+[A-Z]{{3,5}}|\[.*\])?$';
-- Two spellings rewritten as usual ones: /Date(1747487101000)/ and Sat May 17 13:05:01 UTC 2025.
CREATE OR REPLACE TEMP MACRO respelled(cell) AS CASE
    WHEN ascii(cell) BETWEEN 48 AND 57 THEN cell
    ELSE regexp_replace(
        regexp_replace(cell, '^\\?/Date\((\d+)([+-]\d{{4}})?\)\\?/$', '\1'),
        '^(\pL{{3}} \pL{{3}} +\d\d?) (\d\d:[\d:]+(?: \S+)?) (\d{{4}})$', '\1 \3 \2'
    )
END;
CREATE OR REPLACE TEMP MACRO hour_stamp_pattern() AS '(199|20\d)\d(0[1-9]|1[0-2])[0-3]\d[-_ T]?([01]\d|2[0-4])';
-- A Unix time as most logs have it, which can be nothing else.
CREATE OR REPLACE TEMP MACRO is_plain_epoch(cell) AS regexp_full_match(cell, '1[0-8]\d{{8}}(\d{{3}}){{0,3}}');
-- The part of a time that names its day, or NULL for a Unix time. Ten or sixteen digits could be
-- either, and keep their hour, by which they are known.
CREATE OR REPLACE TEMP MACRO day_part(cell) AS CASE
    WHEN regexp_full_match(cell, '\d{{4}}-\d\d-\d\d([T ][0-2]\d:\d\d[\d:.+Z-]*)?') THEN cell[:10]
    WHEN is_plain_epoch(cell) THEN NULL
    WHEN regexp_full_match(cell, '\d{{5}}[.,]\d+') THEN cell[:5]
    WHEN regexp_full_match(cell, '(19|20)\d{{6}}(T\d{{4}}.*|\d{{6}})') THEN cell[:8]
    WHEN regexp_full_match(cell, '\d{{10}}(\d{{6}})?') AND regexp_full_match(cell[:10], hour_stamp_pattern())
        THEN cell[:10]
    WHEN regexp_full_match(cell, hour_stamp_pattern() || '([0-5]\d([0-6]\d(\d{{3}}|\d{{6}}|\.\d+)?)?)?')
        THEN cell[:8]
    WHEN regexp_full_match(cell, '\d{{4}}[-/]\d\d[-/]\d\d[-/_ T][0-2]?\d([-.][0-5]\d){{0,2}}(\.\d+)?')
        THEN cell[:10]
    -- A spreadsheet's 1.74749E+09 has lost the hour. BigQuery's 1.747487101E9 has not.
    WHEN NOT regexp_full_match(cell, '\d{{9,19}}(\.\d+)?|1\.(\d+[eE]|\d{{7,}}[eE]\+)\d\d?')
        THEN regexp_replace(cell, clock_pattern(), '')
END;
-- For a time that carries a zone, the minutes from its day's start to that moment in UTC.
CREATE OR REPLACE TEMP MACRO minutes_to_utc(clock) AS CASE WHEN clock.utc <> '' OR clock.sign <> '' THEN
    60 * if(clock.half = '', clock.hours::INT, clock.hours::INT % 12 + if(clock.half ILIKE 'p%', 12, 0))
    + clock.minutes::INT
    - if(clock.sign = '-', -1, 1)
    * (60 * coalesce(try_cast(clock.ahead AS INT), 0) + coalesce(try_cast(clock.past AS INT), 0))
END;
CREATE OR REPLACE TEMP MACRO clock_of(cell) AS CASE WHEN regexp_matches(cell, ':\d\d.*[-+ZzUG]') THEN
    regexp_extract(cell, clock_pattern(), ['hours', 'minutes', 'half', 'utc', 'sign', 'ahead', 'past'])
END;
-- Seconds, milliseconds, microseconds or nanoseconds since 1970, told apart by their size.
CREATE OR REPLACE TEMP MACRO from_epoch(count) AS CASE WHEN count BETWEEN 1e8 AND 1e19 THEN
    make_timestamp(floor(
        count / CASE WHEN count < 1e11 THEN 1 WHEN count < 1e14 THEN 1e3 WHEN count < 1e17 THEN 1e6 ELSE 1e9 END
    )::BIGINT * 1000000)
END;
CREATE OR REPLACE TEMP MACRO day_in(moment, zone) AS CASE
    WHEN zone = 'UTC' THEN moment::DATE ELSE timezone(zone, timezone('UTC', moment))::DATE
END;
CREATE OR REPLACE TEMP MACRO zoned_day(written, clock, zone) AS CASE
    WHEN clock IS NULL THEN written
    ELSE coalesce(day_in(written + to_minutes(minutes_to_utc(clock)), zone), written)
END;
CREATE OR REPLACE TEMP MACRO written_date(cell) AS
    coalesce(day_part(cell), from_epoch(try_cast(cell AS DOUBLE))::DATE::VARCHAR);
-- The day of an ISO or Unix time.
CREATE OR REPLACE TEMP MACRO plain_day(cell, zone) AS CASE
    WHEN strlen(cell) = 10 AND cell LIKE '____-__-__' THEN try_cast(cell AS DATE)
    WHEN regexp_full_match(cell, '\d{{4}}-\d\d-\d\d[T -][0-2]\d:\d\d[\d:.]*' || if(zone = 'UTC', '(Z|\+00:?(00)?)?', ''))
        AND NOT contains(cell, '24:0') THEN try_cast(cell[:10] AS DATE)
    WHEN regexp_full_match(cell, '/Date\(1[0-8]\d{{11}}\)/') THEN day_in(from_epoch(cell[7:19]::BIGINT), zone)
    WHEN day_part(cell) IS NULL THEN day_in(from_epoch(try_cast(cell AS DOUBLE)), zone)
    WHEN regexp_full_match(day_part(cell), '\d{{4}}-\d\d-\d\d') AND ascii(cell[-1]) BETWEEN 33 AND 126
        THEN zoned_day(try_cast(day_part(cell) AS DATE), clock_of(cell), zone)
END;

CREATE OR REPLACE TEMP MACRO may_be_rounded(id) AS CASE
    WHEN contains(id, '+') THEN regexp_matches(id, '(^|\|)\d([.,]\d+)?[eE]\+\d{{1,3}}($|\|)') ELSE false
END;
-- A label stored as a floating-point number, as whole numbers are once a column has a gap.
CREATE OR REPLACE TEMP MACRO float_label(number) AS CASE
    WHEN isnan(number) THEN NULL
    WHEN abs(number) >= 9007199254740992 THEN printf('%.14E', number)
    WHEN number = floor(number) THEN number::BIGINT::VARCHAR
    ELSE number::VARCHAR
END;

-- A cell as JSON, or NULL. Python and ClickHouse quote with apostrophes, and Athena and PostgreSQL
-- write a list of plain values with no quotes at all.
CREATE OR REPLACE TEMP MACRO json_token(token) AS CASE
    WHEN token LIKE $$'%'$$ THEN '"' || replace(replace(token[2:-2], $$\'$$, $$'$$), '"', '\"') || '"'
    WHEN token IN ('None', 'NULL', 'True', 'False') THEN lower(replace(token, 'None', 'null'))
    ELSE token
END;
CREATE OR REPLACE TEMP MACRO as_json(cell) AS CASE
    WHEN json_valid(cell) THEN cell
    WHEN regexp_full_match(cell, $$[\[{{][^\[\]{{}}"'=]*[\]}}]$$) THEN to_json(
        list_transform(string_split(cell[2:-2], ','), lambda item: nullif(trim(item), 'NULL'))
    )::VARCHAR
    ELSE try_cast(array_to_string(list_transform(
        regexp_extract_all(cell, $$(?s)"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|\w+|.$$),
        lambda token: json_token(token)
    ), '') AS JSON)::VARCHAR
END;
-- The items of the list at a JSON pointer. A lone value counts as a list of one.
CREATE OR REPLACE TEMP MACRO as_items(value) AS
    CASE WHEN starts_with(value, '[') THEN json_extract(value, '$[*]') WHEN value::VARCHAR <> 'null' THEN [value] END;
CREATE OR REPLACE TEMP MACRO json_items(record, pointer) AS
    list_transform([json_extract(record, pointer)], lambda value: as_items(value))[1];
CREATE OR REPLACE TEMP MACRO one_or_all(cells) AS
    CASE WHEN list_unique(cells) > 1 THEN to_json(cells)::VARCHAR ELSE list_any_value(cells) END;

CREATE OR REPLACE TEMP MACRO says_total(cell) AS CASE
    -- The first letter rules out most ids at little cost.
    WHEN ascii(cell) BETWEEN 33 AND 126 AND ascii(cell) | 32 NOT IN (103, 111, 115, 116) THEN false
    ELSE coalesce(regexp_matches(
        cell,
        '(?i)^\s*(grand |sub-?|overall )?(totals?|totale|totaal|sum|summe|gesamt|итого|合計|合计|총계)\s*($|[:(]|- )'
    ), false)
END;
-- Words that mark a total only in a row that adds up.
CREATE OR REPLACE TEMP MACRO may_say_total(cell) AS
    says_total(cell) OR coalesce(regexp_matches(cell, '(?i)^\W*(all|overall)\b|\btotals?$|^\*$'), false);
CREATE OR REPLACE TEMP MACRO is_prose(cell) AS regexp_matches(cell, '^\s*([©#*`=_-]|//|\(c\))|\pL\S*\s+\S|\d \pL');
CREATE OR REPLACE TEMP MACRO is_unit(cell) AS is_dash(cell) OR regexp_full_match(
    cell, '(?i)[(\[]?(' || currency_pattern() || '|#|%|count|number|units?)( ?(per |/) ?\w+)?[)\]]?'
);
CREATE OR REPLACE TEMP MACRO is_type(cell) AS regexp_full_match(
    cell, '(?i)(nullable\()?(u?(big|small|tiny)?int(eger)?|float|double( precision)?|real|decimal|numeric|long|string|varchar|text)[\d(), ]*'
);
