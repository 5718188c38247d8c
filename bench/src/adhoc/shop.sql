-- A web shop: skewed foreign keys, columns that depend on each other, text and jsonb.
SELECT setseed(0.1);
CREATE TABLE categories AS
    SELECT i AS id, 'category ' || i AS title, 'department ' || i % 8 AS department
    FROM generate_series(1, 60) i;
CREATE TABLE products AS
    SELECT i AS id, c AS category_id, initcap(left(md5(i::text), 6)) || ' ' || (ARRAY['lamp', 'chair', 'mug', 'rug', 'pen'])[1 + c % 5] AS title,
           (c * 3 + random() * 90)::numeric(10, 2) AS price, (random() * 20)::real AS weight, random() < 0.85 AS listed,
           jsonb_build_object('colour', (ARRAY['red', 'green', 'blue', 'black'])[1 + i % 4], 'size', i % 12) AS attributes,
           repeat(md5((-i)::text) || ' ', 1 + i % 9) AS description
    FROM (SELECT i, 1 + floor(60 * random() ^ 2)::int AS c FROM generate_series(1, 8000) i) s;
CREATE TABLE customers AS
    SELECT i AS id, left(md5('n' || i), 12) AS name, left(md5('e' || i), 10) || '@example.' || (ARRAY['com', 'org', 'net'])[1 + i % 3] AS email,
           'country ' || city / 20 AS country, 'city ' || city AS city, date '2015-01-01' + i / 10 AS joined_on,
           CASE WHEN random() < 0.7 THEN 1950 + floor(random() * 55)::int END AS birth_year,
           (ARRAY['basic', 'plus', 'gold'])[1 + floor(3 * random() ^ 3)::int] AS tier
    FROM (SELECT i, floor(400 * random() ^ 2)::int AS city FROM generate_series(1, 30000) i) s;
CREATE TABLE purchases AS
    SELECT i AS id, 1 + floor(30000 * random() ^ 2)::int AS customer_id, timestamp '2022-01-01' + i * interval '13 min' AS placed_at,
           CASE WHEN i > 88000 THEN 'open' WHEN random() < 0.06 THEN 'returned' ELSE 'delivered' END::varchar(12) AS status,
           (5 + 400 * random() ^ 3)::numeric(10, 2) AS total, CASE WHEN random() < 0.1 THEN 'SAVE' || i % 30 END AS coupon
    FROM generate_series(1, 90000) i;
CREATE TABLE purchase_lines AS
    SELECT row_number() OVER ()::int AS id, p AS purchase_id, 1 + floor(8000 * random() ^ 3)::int AS product_id,
           (1 + floor(5 * random() ^ 3))::smallint AS quantity, (1 + 200 * random())::numeric(10, 2) AS unit_price
    FROM generate_series(1, 90000) p, generate_series(1, 1 + p % 5) line;
CREATE TABLE reviews AS
    SELECT i AS id, 1 + floor(8000 * random() ^ 3)::int AS product_id, 1 + floor(30000 * random())::int AS customer_id,
           (5 - floor(5 * random() ^ 2))::int AS stars, date '2022-01-01' + floor(random() * 800)::int AS written_on,
           repeat((ARRAY['works well ', 'arrived late ', 'would buy again ', 'too small '])[1 + i % 4], 1 + i % 15) || md5(i::text) AS body
    FROM generate_series(1, 40000) i;

ALTER TABLE categories ADD PRIMARY KEY (id);
ALTER TABLE products ADD PRIMARY KEY (id), ADD FOREIGN KEY (category_id) REFERENCES categories;
ALTER TABLE customers ADD PRIMARY KEY (id), ADD UNIQUE (email);
ALTER TABLE purchases ADD PRIMARY KEY (id), ADD FOREIGN KEY (customer_id) REFERENCES customers;
ALTER TABLE purchase_lines ADD PRIMARY KEY (id), ADD FOREIGN KEY (purchase_id) REFERENCES purchases,
    ADD FOREIGN KEY (product_id) REFERENCES products;
ALTER TABLE reviews ADD PRIMARY KEY (id), ADD FOREIGN KEY (product_id) REFERENCES products,
    ADD FOREIGN KEY (customer_id) REFERENCES customers;
CREATE INDEX ON products (category_id);
CREATE INDEX ON customers (city);
CREATE INDEX ON purchases (customer_id, placed_at);
CREATE INDEX ON purchases (placed_at);
CREATE INDEX ON purchase_lines (purchase_id);
CREATE INDEX ON purchase_lines (product_id);
CREATE INDEX ON reviews (product_id);
