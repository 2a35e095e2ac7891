// One blog behind each database library, set up as docs/postgres.md says.
import { createRequire } from 'node:module';

const poolOf = (postgres, url) =>
  new postgres.driver.Pool({ connectionString: url, max: 2 }).on('error', () => {});

const summary = (post) =>
  post && {
    title: post.title,
    author: post.author?.name ?? null,
    comments: post.comments.map(({ body }) => body).sort(),
  };

/** Each gives `find`, `list` and `count`, and the writes `retitle` and `removeAuthor`. `inTransaction` gives its work a post's `title` and `retitle`. */
export const LIBRARIES = {
  async pg(postgres, url) {
    const pool = poolOf(postgres, url);
    const rows = async (sql, ...values) => (await pool.query(sql, values)).rows;
    return {
      find: async (id) =>
        summary(
          (
            await rows(
              `SELECT title, to_json(a) AS author, (SELECT coalesce(json_agg(c), '[]') FROM comment c WHERE post_id = p.id) AS comments
         FROM post p LEFT JOIN author a ON a.id = author_id WHERE p.id = $1`,
              id,
            )
          )[0],
        ),
      list: (author, page) =>
        rows(
          'SELECT title FROM post WHERE author_id = $1 ORDER BY id LIMIT 2 OFFSET $2',
          author,
          2 * page,
        ),
      count: async (id) =>
        (await rows('SELECT count(*)::int FROM comment WHERE post_id = $1', id))[0].count,
      retitle: (id, title) => rows('UPDATE post SET title = $2 WHERE id = $1', id, title),
      async inTransaction(id, work) {
        const client = await pool.connect();
        await client.query('BEGIN');
        return work({
          title: async () =>
            (await client.query('SELECT title FROM post WHERE id = $1', [id])).rows[0].title,
          retitle: (title) => client.query('UPDATE post SET title = $2 WHERE id = $1', [id, title]),
        }).finally(() => client.query('COMMIT').then(() => client.release()));
      },
      removeAuthor: (id) => rows('DELETE FROM author WHERE id = $1', id),
    };
  },

  async TypeORM(postgres, url, { poolSize = 2 }) {
    const { DataSource, EntitySchema } = await import('typeorm');
    const [id, text] = [{ type: 'int', primary: true }, { type: 'text' }];
    const entities = [
      new EntitySchema({ name: 'author', columns: { id, name: text } }),
      new EntitySchema({
        name: 'post',
        columns: { id, title: text },
        relations: {
          author: { type: 'many-to-one', target: 'author', joinColumn: { name: 'author_id' } },
          comments: { type: 'one-to-many', target: 'comment', inverseSide: 'post' },
        },
      }),
      new EntitySchema({
        name: 'comment',
        columns: { id, body: text },
        relations: {
          post: { type: 'many-to-one', target: 'post', joinColumn: { name: 'post_id' } },
        },
      }),
    ];
    const source = new DataSource({
      type: 'postgres',
      url,
      driver: postgres.driver,
      poolSize,
      entities,
    });
    const { manager } = await source.initialize();
    return {
      manager,
      find: async (id) =>
        summary(
          await manager.findOne('post', {
            where: { id },
            relations: { author: true, comments: true },
          }),
        ),
      list: (id, page) =>
        manager.find('post', {
          where: { author: { id } },
          order: { id: 'ASC' },
          take: 2,
          skip: 2 * page,
        }),
      count: (id) => manager.count('comment', { where: { post: { id } } }),
      retitle: (id, title) => manager.save('post', { id, title }),
      inTransaction: (id, work) =>
        manager.transaction((tx) =>
          work({
            title: async () => (await tx.findOneBy('post', { id })).title,
            retitle: (title) => tx.update('post', id, { title }),
          }),
        ),
      removeAuthor: (id) => manager.delete('author', { id }),
    };
  },

  async Prisma(postgres, url, { prismaClient, isExtended = true }) {
    const { PrismaPg } = await import('@prisma/adapter-pg');
    const { PrismaClient } = await import(prismaClient);
    const plain = new PrismaClient({ adapter: new PrismaPg(poolOf(postgres, url)) });
    const prisma = isExtended ? plain.$extends(postgres.prisma) : plain;
    return {
      prisma,
      find: async (id) =>
        summary(
          await prisma.post.findUnique({
            where: { id },
            include: { author: true, comments: true },
          }),
        ),
      list: (author_id, page) =>
        prisma.post.findMany({
          where: { author_id },
          orderBy: { id: 'asc' },
          take: 2,
          skip: 2 * page,
        }),
      count: (post_id) => prisma.comment.count({ where: { post_id } }),
      retitle: (id, title) =>
        prisma.$transaction((tx) => tx.post.update({ where: { id }, data: { title } })),
      inTransaction: (id, work) =>
        prisma.$transaction((tx) =>
          work({
            title: async () => (await tx.post.findUnique({ where: { id } })).title,
            retitle: (title) => tx.post.update({ where: { id }, data: { title } }),
          }),
        ),
      removeAuthor: (id) => prisma.author.delete({ where: { id } }),
    };
  },

  async Drizzle(postgres, url) {
    const { eq, relations } = await import('drizzle-orm');
    const { drizzle } = await import('drizzle-orm/node-postgres');
    const { integer, pgTable, text } = await import('drizzle-orm/pg-core');
    const author = pgTable('author', { id: integer().primaryKey(), name: text() });
    const post = pgTable('post', {
      id: integer().primaryKey(),
      author_id: integer(),
      title: text(),
    });
    const comment = pgTable('comment', {
      id: integer().primaryKey(),
      post_id: integer(),
      body: text(),
    });
    const ofPost = relations(post, ({ one, many }) => ({
      author: one(author, { fields: [post.author_id], references: [author.id] }),
      comments: many(comment),
    }));
    const ofComment = relations(comment, ({ one }) => ({
      post: one(post, { fields: [comment.post_id], references: [post.id] }),
    }));
    const db = drizzle(poolOf(postgres, url), {
      schema: { author, post, comment, ofPost, ofComment },
    });
    return {
      find: async (id) =>
        summary(
          await db.query.post.findFirst({
            where: eq(post.id, id),
            with: { author: true, comments: true },
          }),
        ),
      list: (id, page) =>
        db
          .select()
          .from(post)
          .where(eq(post.author_id, id))
          .orderBy(post.id)
          .limit(2)
          .offset(2 * page),
      count: (id) => db.$count(comment, eq(comment.post_id, id)),
      retitle: (id, title) =>
        db.transaction((tx) => tx.update(post).set({ title }).where(eq(post.id, id))),
      inTransaction: (id, work) =>
        db.transaction((tx) =>
          work({
            title: async () => (await tx.select().from(post).where(eq(post.id, id)))[0].title,
            retitle: (title) => tx.update(post).set({ title }).where(eq(post.id, id)),
          }),
        ),
      removeAuthor: (id) => db.delete(author).where(eq(author.id, id)),
    };
  },

  async Kysely(postgres, url) {
    const { Kysely, PostgresDialect } = await import('kysely');
    const { jsonArrayFrom, jsonObjectFrom } = await import('kysely/helpers/postgres');
    const db = new Kysely({ dialect: new PostgresDialect({ pool: poolOf(postgres, url) }) });
    const withRelations = (eb) => [
      'title',
      jsonObjectFrom(
        eb.selectFrom('author').selectAll().whereRef('author.id', '=', 'post.author_id'),
      ).as('author'),
      jsonArrayFrom(
        eb.selectFrom('comment').selectAll().whereRef('comment.post_id', '=', 'post.id'),
      ).as('comments'),
    ];
    return {
      find: async (id) =>
        summary(
          await db.selectFrom('post').select(withRelations).where('id', '=', id).executeTakeFirst(),
        ),
      list: (id, page) =>
        db
          .selectFrom('post')
          .selectAll()
          .where('author_id', '=', id)
          .orderBy('id')
          .limit(2)
          .offset(2 * page)
          .execute(),
      count: async (id) =>
        Number(
          (
            await db
              .selectFrom('comment')
              .select(db.fn.countAll().as('n'))
              .where('post_id', '=', id)
              .executeTakeFirst()
          ).n,
        ),
      retitle: (id, title) => db.updateTable('post').set({ title }).where('id', '=', id).execute(),
      inTransaction: (id, work) =>
        db.transaction().execute((tx) =>
          work({
            title: async () =>
              (await tx.selectFrom('post').selectAll().where('id', '=', id).execute())[0].title,
            retitle: (title) =>
              tx.updateTable('post').set({ title }).where('id', '=', id).execute(),
          }),
        ),
      removeAuthor: (id) => db.deleteFrom('author').where('id', '=', id).execute(),
    };
  },

  async Sequelize(postgres, url) {
    const { DataTypes, Sequelize } = createRequire(import.meta.url)('sequelize');
    const define = { timestamps: false, freezeTableName: true };
    const sequelize = new Sequelize(url, {
      dialectModule: postgres.driver,
      pool: { max: 2 },
      logging: false,
      define,
    });
    const [author, post, comment] = Object.entries({
      author: 'name',
      post: 'title',
      comment: 'body',
    }).map(([table, column]) => sequelize.define(table, { [column]: DataTypes.TEXT }));
    post.belongsTo(author, { foreignKey: 'author_id' });
    post.hasMany(comment, { foreignKey: 'post_id' });
    return {
      find: async (id) => summary(await post.findByPk(id, { include: [author, comment] })),
      list: (author_id, page) =>
        post.findAll({ where: { author_id }, order: ['id'], limit: 2, offset: 2 * page }),
      count: (post_id) => comment.count({ where: { post_id } }),
      retitle: (id, title) =>
        sequelize.transaction((transaction) =>
          post.update({ title }, { where: { id }, transaction }),
        ),
      inTransaction: (id, work) =>
        sequelize.transaction((transaction) =>
          work({
            title: async () => (await post.findByPk(id, { transaction })).title,
            retitle: (title) => post.update({ title }, { where: { id }, transaction }),
          }),
        ),
      removeAuthor: (id) => author.destroy({ where: { id } }),
    };
  },

  async Knex(postgres, url) {
    const { default: knex } = await import('knex');
    const db = knex({ client: 'pg', connectionPool: poolOf(postgres, url) });
    return {
      async find(id) {
        const post = await db('post')
          .leftJoin('author', 'author.id', 'author_id')
          .where('post.id', id)
          .first('title', 'name');
        return (
          post &&
          summary({ ...post, author: post, comments: await db('comment').where({ post_id: id }) })
        );
      },
      list: (author_id, page) =>
        db('post')
          .where({ author_id })
          .orderBy('id')
          .limit(2)
          .offset(2 * page),
      count: async (post_id) => Number((await db('comment').where({ post_id }).count())[0].count),
      retitle: (id, title) => db('post').where({ id }).update({ title }),
      inTransaction: (id, work) =>
        db.transaction((tx) =>
          work({
            title: async () => (await tx('post').where({ id }).first()).title,
            retitle: (title) => tx('post').where({ id }).update({ title }),
          }),
        ),
      removeAuthor: (id) => db('author').where({ id }).delete(),
    };
  },
};
