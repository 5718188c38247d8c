\echo Use "ALTER EXTENSION resource_estimator UPDATE TO '0.2.0'" to load this file. \quit

-- The extension's schema may hold other roles' operators and functions.
SET LOCAL search_path = pg_catalog, pg_temp;

-- Stored formats ----------------------------------------------------------------------------------

-- The library writes format 2 and reads formats 1 and 2, so no stored row is rewritten.
COMMENT ON COLUMN resource_estimator.query_samples.sample IS
    'The plan, its catalog facts and its measurements, in the format of the release that captured it';
COMMENT ON COLUMN resource_estimator.models.model IS
    'The model, in the format of the release that trained it';
