-- Add what each bid's status says, and leave out the bids that never competed.
SELECT * REPLACE (coalesce(fault, CASE WHEN standing = 'never_competed' THEN standing END) AS fault)
FROM (SELECT *, {standing} AS standing FROM ({cells}));
