// Random statements and writes over a small schema. Every column has few values, so they often meet.

const uuid = (n) => `abcdef0${n}-0000-0000-0000-00000000000${n}`;

const routine = (head, body) =>
  `CREATE OR REPLACE FUNCTION public.${head} IMMUTABLE LANGUAGE sql AS $$ SELECT ${body} $$`;
const helper = (n) => routine('helper(int) RETURNS int', `$1 + ${n}`);
/** A server that was built without ICU has only one order. */
const collation = (locale) => `DROP COLLATION IF EXISTS sorting; DO $$ BEGIN
  CREATE COLLATION public.sorting (provider = icu, locale = '${locale}');
  EXCEPTION WHEN feature_not_supported THEN CREATE COLLATION public.sorting (locale = 'C'); END $$`;
const search = (copied) => `DROP TEXT SEARCH CONFIGURATION IF EXISTS words;
  CREATE TEXT SEARCH CONFIGURATION public.words (COPY = ${copied})`;
const both = (make, a, b) => [make(a, b), make(b, a)];

export const SAFE_FUNCTIONS = ['gross', 'total', 'label', 'fields'];

/** Expressions over an integer `n`, whose values rest on objects that they do not name. */
const INDIRECT_USES = [
  'gross(n)',
  '(n).gross',
  'total(n)',
  'label(n)',
  'fields(n)',
  "min(n || '0' COLLATE sorting) < '9'",
  "to_tsvector('words', n || ' cats')",
];

/** Each change of such an object, and what undoes it. */
export const INDIRECT_CHANGES = [
  both(helper, 2, 1),
  both((to, from) => `ALTER TYPE tier RENAME VALUE '${from}' TO '${to}'`, 'basic', 'low'),
  both((to, from) => `ALTER TYPE pair RENAME ATTRIBUTE ${from} TO ${to}`, 'c', 'a'),
  both(collation, 'en-u-kn-true', 'en'),
  both(search, 'english', 'simple'),
];

export const SCHEMA = `
CREATE TYPE tier AS ENUM ('low', 'high'); CREATE TYPE pair AS (a int, b int);
${helper(1)}; ${collation('en')}; ${search('simple')};
${routine('gross(int) RETURNS int', 'helper($1)')};
${routine('step(int, int) RETURNS int', '$1 + helper($2)')};
${routine('label(int) RETURNS text', 'enum_first(NULL::tier)::text')};
${routine('fields(int) RETURNS text', 'to_json(ROW($1, $1)::pair)::text')};
CREATE AGGREGATE total(int) (sfunc = step, stype = int, initcond = 0);
CREATE SCHEMA "Other one";
CREATE TYPE kind AS ENUM ('a', 'b', 'c');
CREATE TABLE author (id int PRIMARY KEY, email text UNIQUE, kind kind, n int);
CREATE TABLE "Post" (
  id bigint PRIMARY KEY, "author's ""id""" smallint REFERENCES author ON DELETE SET NULL ON UPDATE CASCADE,
  slug varchar(9) UNIQUE, n int);
CREATE TABLE comment (
  id uuid PRIMARY KEY, post_id int REFERENCES "Post" ON DELETE CASCADE ON UPDATE CASCADE,
  parent uuid REFERENCES comment ON DELETE SET NULL ON UPDATE CASCADE, n int);
CREATE TABLE "Other one".comment (post_id int, email text, kind kind, n int, PRIMARY KEY (post_id, email), UNIQUE (n, kind));
CREATE TABLE event (id int, kind kind, post_id int REFERENCES "Post" ON DELETE CASCADE ON UPDATE CASCADE, n int,
  PRIMARY KEY (id, kind)) PARTITION BY LIST (kind);
CREATE TABLE event_a PARTITION OF event FOR VALUES IN ('a');
CREATE TABLE "Other one".event_rest PARTITION OF event DEFAULT;
CREATE VIEW signed (post, who, email) AS
  SELECT p.id, a.id, a.email FROM "Post" p LEFT JOIN author a ON a.id = p."author's ""id""";
CREATE VIEW first_posts AS SELECT id, slug FROM "Post" ORDER BY n, id LIMIT 2;
CREATE VIEW chosen AS SELECT id, slug FROM "Post" WHERE slug IN ('x', '07') OR id = 4;
CREATE VIEW totals AS SELECT post_id, count(*)::int AS n FROM comment GROUP BY post_id;
CREATE INDEX ON author (kind); CREATE INDEX ON "Post" (n); CREATE INDEX ON comment (n, post_id);
CREATE UNIQUE INDEX ON comment (post_id, parent);
CREATE SCHEMA AUTHORIZATION CURRENT_USER;`;

const chosen = (id) =>
  `CREATE OR REPLACE VIEW public.chosen AS SELECT id, slug FROM "Post" WHERE slug IN ('x', '07') OR id = ${id}`;
const renamed = (from, to) => `ALTER TYPE kind RENAME VALUE '${from}' TO '${to}'`;

/** Each change of the schema, and what undoes it. The last few change no result. */
const CHANGES = [
  ['ALTER TABLE author ALTER n TYPE int USING 7 - n'],
  ['ALTER TABLE event ALTER n TYPE int USING 7 - n'],
  ['ALTER TABLE "Other one".comment ADD more int', 'ALTER TABLE "Other one".comment DROP more'],
  [chosen(1), chosen(4)],
  [renamed('c', 'd'), renamed('d', 'c')],
  ['CREATE TABLE author (LIKE public.author)', 'DROP TABLE author'],
  [
    'ALTER TABLE event DETACH PARTITION event_a',
    "ALTER TABLE event ATTACH PARTITION event_a FOR VALUES IN ('a')",
  ],
  ['CREATE INDEX more ON author (n)', 'DROP INDEX more'],
  [
    "CREATE TYPE mood AS ENUM ('a'); CREATE TABLE public.more (mood mood); CREATE FUNCTION more() RETURNS int RETURN 1",
    'DROP TABLE more; DROP TYPE mood; DROP FUNCTION more',
  ],
];

const VALUES = {
  int: [1, 2, 3, 4, 5, 6],
  text: ['x', 'X', '07', '7', "é'\\", ''],
  uuid: [1, 2, 3, 4, 5, 6].map(uuid),
  kind: ['a', 'b', 'c'],
};

const EVENT = { id: 'int', kind: 'kind', post_id: 'int', n: 'int' };
const TABLES = {
  author: { id: 'int', email: 'text', kind: 'kind', n: 'int' },
  '"Post"': { id: 'int', '"author\'s ""id"""': 'int', slug: 'text', n: 'int' },
  comment: { id: 'uuid', post_id: 'int', parent: 'uuid', n: 'int' },
  '"Other one".comment': { post_id: 'int', email: 'text', kind: 'kind', n: 'int' },
  event: EVENT,
  event_a: EVENT,
  '"Other one".event_rest': EVENT,
};
const VIEWS = {
  signed: { post: 'int', who: 'int', email: 'text' },
  first_posts: { id: 'int', slug: 'text' },
  chosen: { id: 'int', slug: 'text' },
  totals: { post_id: 'int', n: 'int' },
};

const quoted = (value) => `'${String(value).replaceAll("'", "''")}'`;

export class Generator {
  constructor(seed) {
    this.state = Math.imul(seed, 0x9e3779b1) || 1;
  }

  random() {
    this.state ^= this.state << 13;
    this.state ^= this.state >>> 17;
    this.state ^= this.state << 5;
    return (this.state >>> 0) / 2 ** 32;
  }

  chance = (share) => this.random() < share;
  pick = (list) => list[Math.floor(this.random() * list.length)];
  some = (most, make) => Array.from({ length: 1 + Math.floor(this.random() * most) }, make);
  oneOf = (...makers) => this.pick(makers)();

  /** Many of these break a constraint, and are then skipped. */
  write(
    kinds = ['insert', 'update', 'update', 'update', 'delete'],
    table = this.pick(Object.keys(TABLES)),
  ) {
    const columns = Object.entries(TABLES[table]);
    const value = (type) => (this.chance(0.1) ? 'NULL' : quoted(this.pick(VALUES[type])));
    const assignment = ([name, type] = this.pick(columns)) => `${name} = ${value(type)}`;
    const where = assignment(this.chance(0.7) ? columns[0] : undefined);
    return {
      insert: () =>
        `INSERT INTO ${table} VALUES (${columns.map(([, type]) => value(type)).join()})`,
      update: () => `UPDATE ${table} SET ${assignment()} WHERE ${where}`,
      delete: () =>
        this.chance(0.05) ? `TRUNCATE ${table} CASCADE` : `DELETE FROM ${table} WHERE ${where}`,
    }[this.pick(kinds)]();
  }

  /** The writes that fill an empty database. */
  rows() {
    const tables = Object.keys(TABLES).slice(0, 5);
    return tables.flatMap((table) =>
      Array.from({ length: 12 }, () => this.write(['insert'], table)),
    );
  }

  change = () => this.pick(CHANGES);

  indirectStatements = () =>
    INDIRECT_USES.map((use) => ({
      sql: `SELECT ${use} FROM (SELECT coalesce(n, id) AS n FROM public.author WHERE id <> ${this.pick(VALUES.int)}) one GROUP BY n`,
      values: [],
    }));

  /** Leaves the planner with no statistics, with true ones, or with ones that have nothing to do with the rows. */
  statistics() {
    const OURS = 'starelid >= 16384';
    return this.pick([
      `DELETE FROM pg_statistic WHERE ${OURS}`,
      `ANALYZE ${Object.keys(TABLES).join()}`,
      `ANALYZE ${Object.keys(TABLES).join()}; SELECT setseed(${this.random()});
       UPDATE pg_statistic SET stanullfrac = 0, stadistinct = 1 + 9 * random(), stanumbers1 = ARRAY[random()] WHERE ${OURS} AND stakind1 = 1`,
    ]);
  }

  statement() {
    Object.assign(this, { values: [], aliases: 0, ctes: [] });
    const definitions = [];
    // A CTE may hide a table.
    for (const name of ['first', 'author'].filter(() => this.chance(0.1))) {
      const { sql, types } = this.select(1, []);
      definitions.push(`${name} (${types.map((_, i) => `k${i}`).join()}) AS (${sql})`);
      this.ctes.push([name, Object.fromEntries(types.map((type, i) => [`k${i}`, type]))]);
    }
    if (this.chance(0.02)) {
      const thread = `SELECT id, post_id FROM comment WHERE id = ${this.constant('uuid')}
        UNION SELECT c.id, c.post_id FROM comment c JOIN thread t ON c.parent = t.id`;
      return {
        sql: this.finish(
          [...definitions, `thread AS (WITH RECURSIVE thread AS (${thread}) TABLE thread)`],
          ['thread', { id: 'uuid', post_id: 'int' }],
        ),
        values: this.values,
      };
    }
    return { sql: this.finish(definitions), values: this.values };
  }

  finish(definitions, lastCte) {
    if (lastCte) this.ctes.push(lastCte);
    const { sql } = this.chance(0.6)
      ? this.select(2, [])
      : this.oneOf(
          () => this.filteredSubquery(),
          () => this.plainJoin(),
        );
    return definitions.length > 0 ? `WITH ${definitions.join()} ${sql}` : sql;
  }

  /** The form in which a wrong probe shows soonest. */
  plainJoin() {
    const [a, b] = [0, 1].map(() => this.source(0, [], []));
    const links = this.some(2, () => this.link(a.columns, b.columns));
    const join = `${this.pick(['INNER', 'LEFT'])} JOIN ${b.sql} ON ${links.join(' AND ')}`;
    const lookups = this.some(2, () => this.lookup(a.columns));
    return { sql: `SELECT * FROM ${a.sql} ${join} WHERE ${lookups.join(' AND ')}` };
  }

  /** The form in which a wrong pushdown shows soonest. */
  filteredSubquery() {
    const { sql, types } = this.select(0, []);
    const columns = types.map((type, i) => ({ sql: `whole.c${i}`, type }));
    return { sql: `SELECT * FROM (${sql}) whole WHERE ${this.lookup(columns)}` };
  }

  /** A literal or a parameter, in one of its spellings. */
  constant(type) {
    if (this.chance(0.03)) return `NULL::${type}`;
    const value = this.pick(VALUES[type]);
    const spellings = {
      int: () => [value, `0${value}`, ` +${value}`],
      uuid: () => [value, value.toUpperCase(), `{${value.replaceAll('-', '')}}`],
    };
    const spelled = this.pick(spellings[type]?.() ?? [value]);
    const parameter = () => `$${this.values.push(spelled)}`;
    const odd = {
      int: `${value}.4::int`,
      text: this.pick(["'07'::int::text", "'xy'::varchar(1)"]),
    };
    return this.oneOf(
      () => (type === 'int' ? value : quoted(spelled)),
      () => quoted(spelled),
      parameter,
      parameter,
      () => `CAST(${parameter()}::text AS ${type})`,
      () => (this.chance(0.3) && odd[type]) || `${quoted(spelled)}::${type}`,
    );
  }

  /** `own` are the columns of this level, and `outer` those of the levels around it. */
  condition(depth, own, outer) {
    const column = this.pick(own);
    const { sql, type } = column;
    const all = [...own, ...outer];
    const partner = () =>
      this.pick(all.filter((one) => one.type === type && one !== column))?.sql ??
      this.constant(type);
    const inner = () => this.condition(depth - 1, own, outer);
    const simple = [
      () => `${sql} = ${this.constant(type)}`,
      () => `${sql} = ${this.constant(type)}`,
      () => `${this.constant(type)} = ${sql}`,
      () => `${sql} = ${partner()}`,
      () =>
        `${sql} ${this.pick(['IN', 'IN', 'NOT IN'])} (${this.some(3, () => this.constant(type)).join()})`,
      () =>
        `${sql} ${this.pick(['= ANY', '= ANY', '<> ANY', '= ALL'])} ($${this.values.push(this.some(2, () => this.pick([...VALUES[type], null])).slice(this.chance(0.2) ? 2 : 0))})`,
      () =>
        this.oneOf(
          () => `${sql} IS NULL`,
          () =>
            `${sql} ${this.pick(['<>', '<', 'IS DISTINCT FROM', 'IS NOT DISTINCT FROM'])} ${this.constant(type)}`,
          () => `coalesce(${sql}, ${quoted(this.pick(VALUES[type]))}) = ${this.constant(type)}`,
          () => this.pick(['true', 'false', '0 = 1', '1 = 1', '0 <> 1']),
          () => {
            const second = this.pick(own);
            return `(${sql}, ${second.sql}) IN (${this.some(2, () => `(${this.constant(type)}, ${this.constant(second.type)})`).join()})`;
          },
        ),
    ];
    if (depth <= 0 || this.chance(0.5)) return this.oneOf(...simple);
    return this.oneOf(
      () => `(${inner()} AND ${inner()})`,
      () => `(${inner()} AND ${inner()})`,
      () => `(${inner()} OR ${inner()})`,
      () => `(${inner()} OR ${inner()})`,
      () => `(${inner()}) ${this.pick(['IS NOT TRUE', 'IS NULL', '= false'])}`,
      () => `NOT (${inner()})`,
      () =>
        `(SELECT ${this.pick(['1', 'count(*)'])} FROM author one WHERE one.id = ${this.constant('int')} AND one.n = ${this.pick(all.filter((one) => one.type === 'int' && one.sql.includes('.')))?.sql ?? 1}) IS ${this.pick(['', 'NOT '])}NULL`,
      () => `${this.pick(['', 'NOT '])}EXISTS (${this.select(depth - 1, all).sql})`,
      () =>
        `${sql} ${this.pick(['IN', 'IN', 'NOT IN', '= ALL', '< ANY'])} (${this.select(depth - 1, all, [type]).sql})`,
      () =>
        `${sql} = (SELECT * FROM (${this.select(depth - 1, all, [type]).sql}) one ORDER BY 1 LIMIT 1)`,
    );
  }

  /** What apps mostly ask for: rows by a key of one table, by either of two, or by both. */
  lookup(columns) {
    const table = this.pick(columns).sql.split('.')[0];
    const own = columns.filter(({ sql }) => sql.split('.')[0] === table).slice(0, 3);
    const either = () =>
      `(${this.some(2, () => this.pick(own))
        .map(({ sql, type }) => `${sql} = ${this.constant(type)}`)
        .join(' OR ')})`;
    if (this.chance(0.7)) return either();
    const parts = own
      .slice(0, 2)
      .map(({ sql, type }) => `${sql} IN (${this.some(3, () => this.constant(type)).join()})`);
    return `(${[...parts, ...(this.chance(0.3) ? [either()] : [])].join(' AND ')})`;
  }

  /** An equality between the two sides, where they have columns of one type. */
  link(own, others) {
    const pairs = own.flatMap((a) =>
      others.filter((b) => a.type === b.type).map((b) => `${a.sql} = ${b.sql}`),
    );
    return this.pick(pairs) ?? 'true';
  }

  source(depth, outer, before) {
    const alias = `t${++this.aliases}`;
    const named = (sql, columns) => ({
      sql: `${sql} ${alias}`,
      columns: columns.map(([name, type]) => ({
        sql: `${alias}.${/^\w/.test(name) && this.chance(0.5) ? `"${name}"` : name}`,
        name,
        type,
      })),
    });
    if (depth > 0 && this.chance(0.35)) {
      const isLateral = before.length > 0 && this.chance(0.3);
      const { sql, types } = this.select(depth - 1, isLateral ? [...outer, ...before] : outer);
      return named(
        `${isLateral ? 'LATERAL ' : ''}(${sql})`,
        types.map((type, i) => [`c${i}`, type]),
      );
    }
    const all = { ...TABLES, ...(this.chance(0.3) && VIEWS), ...Object.fromEntries(this.ctes) };
    const [table, columns] =
      this.ctes.length > 0 && this.chance(0.5)
        ? this.pick(this.ctes)
        : this.pick(Object.entries(all));
    return named(table, Object.entries(columns));
  }

  from(depth, outer) {
    let { sql, columns } = this.source(depth, outer, []);
    for (let joins = 0; joins < 2 && this.chance(0.5); joins++) {
      const kind = this.pick(['INNER', 'INNER', 'LEFT', 'LEFT', 'RIGHT', 'FULL', 'CROSS']);
      const next = this.source(depth, outer, /RIGHT|FULL/.test(kind) ? [] : columns);
      const shared = next.columns.find(({ name, type }) => {
        const same = columns.filter((one) => one.name === name);
        return same.length === 1 && same[0].type === type;
      });
      const both = [...columns, ...next.columns];
      if (kind === 'CROSS') {
        sql += ` CROSS JOIN ${next.sql}`;
      } else if (shared && joins === 0 && this.chance(0.3)) {
        // The merged column is the only one that can go without its table.
        const merged = { sql: shared.name, name: shared.name, type: shared.type };
        return {
          sql: `${sql} ${kind} JOIN ${next.sql} USING (${shared.name})`,
          columns: [...both, merged, merged, merged],
        };
      } else {
        const more = this.chance(0.4) ? ` AND ${this.condition(0, both, outer)}` : '';
        sql += ` ${kind} JOIN ${next.sql} ON ${this.link(columns, next.columns)}${more}`;
      }
      columns = both;
    }
    return { sql, columns };
  }

  /** Its outputs are named `c0`, `c1` and so on. Every `LIMIT` has a full order, so results are determined. */
  select(depth, around, wanted) {
    const outer = around.filter(({ sql }) => sql.includes('.'));
    const from = this.from(depth, outer);
    const { columns } = from;
    const picked = wanted
      ? wanted.map(
          (type) =>
            this.pick(columns.filter((one) => one.type === type)) ?? { sql: `NULL::${type}`, type },
        )
      : this.some(3, () => this.pick(columns));
    const tests = [
      ...(outer.length > 0 && this.chance(0.6) ? [this.link(columns, outer)] : []),
      ...(this.chance(depth === 2 ? 0.5 : 0.2) ? [this.lookup(columns)] : []),
      ...(this.chance(depth === 2 ? 0.6 : 0.3) ? [this.condition(depth, columns, outer)] : []),
    ];
    const body = `FROM ${from.sql}${tests.length > 0 ? ` WHERE ${tests.join(' AND ')}` : ''}`;
    const types = picked.map(({ type }) => type);
    const places = picked.map((_, i) => i + 1).join();
    const list = (...more) =>
      [...picked.map(({ sql }) => sql), ...more].map((sql, i) => `${sql} AS c${i}`).join();
    const plain = () => ({ sql: `SELECT ${list()} ${body}`, types });
    const withNumber = (number, rest = '') => ({
      sql: `SELECT ${list(`(${number})::int`)} ${body} ${rest}`,
      types: [...types, 'int'],
    });
    const forms = [
      plain,
      plain,
      () => ({ sql: `SELECT DISTINCT ${list()} ${body}`, types }),
      () => ({ sql: `SELECT DISTINCT ON (1) ${list()} ${body} ORDER BY ${places}`, types }),
      () => ({
        sql: `${plain().sql} ORDER BY ${places} ${this.pick(['LIMIT 1', 'LIMIT 2', 'OFFSET 1'])}`,
        types,
      }),
      () => ({
        sql: `${plain().sql} ${this.pick(['UNION', 'UNION ALL', 'EXCEPT', 'INTERSECT'])} (${this.select(0, outer, types).sql})`,
        types,
      }),
    ];
    if (wanted) return this.oneOf(...forms);
    return this.oneOf(
      ...forms,
      () => withNumber('count(*)', `GROUP BY ${this.chance(0.3) ? `ROLLUP (${places})` : places}`),
      () => withNumber('count(*) OVER ()'),
      () => withNumber(`SELECT count(*) FROM (${this.select(0, columns).sql}) counted`),
      () => ({ sql: `SELECT count(*)::int AS c0 ${body}`, types: ['int'] }),
    );
  }
}
