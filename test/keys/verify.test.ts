// The mistakes that `verify` is there to find, as an app makes them.
import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate } from 'node:timers/promises';
import { Controller, Get, Injectable, Param, Res } from '@nestjs/common';
import { APP_INTERCEPTOR } from '@nestjs/core';
import { Query, Resolver } from '@nestjs/graphql';
import {
  Cached,
  CacheEvict,
  CacheMismatchError,
  HttpCacheInterceptor,
  RateLimit,
  WithLock,
} from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { PLATFORMS, window } from '../support/apps.js';
import { eventsOf } from '../support/world.js';
import { eachOf, start, startGraphQL } from './support.js';

const user = new AsyncLocalStorage<string>();
const strict = { defaults: { verify: 'strict' } };

@Injectable()
class Articles {
  row = { title: 'Old', author: { name: 'Ann' }, comments: [{ text: 'First' }] };
  mails = 0;
  @Cached({ tags: ['articles'] }) async find(_id) {
    return structuredClone(this.row);
  }
  @Cached({ inheritTags: true }) async page(id) {
    return { article: await this.find(id) };
  }
  @Cached() async feed() {
    return { reader: user.getStore() };
  }
  @Cached({ verify: false }) async sendOnce() {
    return ++this.mails;
  }
  @CacheEvict({ tags: ['articles'] }) async retitle(title) {
    this.row.title = title;
  }
  async renameAuthor(name) {
    this.row.author.name = name;
  }
  @CacheEvict({ tags: ['article'] }) async editComment(text) {
    this.row.comments[0].text = text;
  }
}

async function startArticles() {
  const started = await start({ options: strict, providers: [Articles] });
  return { ...started, articles: started.app.get(Articles) };
}

describe("with verify: 'strict'", () => {
  it.each([
    ['a forgotten eviction', (articles) => articles.renameAuthor('Secret'), 'author.name'],
    ['a mistyped tag', (articles) => articles.editComment('Secret'), 'comments[0].text'],
    ["a write behind the app's back", ({ row }) => (row.title = 'Secret'), 'title'],
  ])('%s is found and healed', async (_mistake, write, path) => {
    const { articles, cache, warnings } = await startArticles();
    const events = eventsOf(cache, 'mismatch');
    await articles.find(1);
    await write(articles);

    const error = await articles.find(1).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(CacheMismatchError);
    const facts = { key: 'Articles.find:1', age: expect.any(Number), path };
    expect([error, ...events]).toMatchObject([facts, facts]);
    expect(error.message).toContain('Articles.find');
    expect(error.message).toContain(path);
    expect(warnings()).toEqual([expect.stringContaining(error.message)]);
    expect(error.message).not.toContain('Secret');
    expect(await articles.find(1)).toEqual(articles.row);
  });

  it('a user that is read from async context is found', async () => {
    const { articles } = await startArticles();
    await user.run('ann', () => articles.feed());
    await expect(user.run('bob', () => articles.feed())).rejects.toThrow(/Articles.feed.*`reader`/);
  });

  it('an outdated entry does not vouch for one that was built from it', async () => {
    const { articles } = await startArticles();
    await articles.page(1);
    await articles.renameAuthor('Bob');
    await expect(articles.page(1)).rejects.toThrow(/Articles.page.*`article.author.name`/);
  });

  it('a correct app passes, and `verify: false` keeps a method from running twice', async () => {
    const { articles, cache } = await startArticles();
    await eachOf([1, 1], (id) => articles.page(id));
    await articles.retitle('New');
    expect((await articles.page(1)).article.title).toBe('New');
    expect(await eachOf([1, 2], () => articles.sendOnce())).toEqual([1, 1]);
    expect(cache.stats()).toMatchObject({ verified: 1, mismatches: 0 });
  });

  it('a resolver is checked too', async () => {
    @Resolver()
    class Titles {
      title = 'Old';
      @Query('title') @Cached() find() {
        return this.title;
      }
    }
    const typeDefs = 'type Query { title: String }';
    const { app, query } = await startGraphQL({ options: strict, typeDefs, providers: [Titles] });
    await eachOf([1, 2], () => query('{ title }'));
    app.get(Titles).title = 'New';
    await expect(query('{ title }')).rejects.toThrow();
    expect(await query('{ title }')).toEqual({ title: 'New' });
  });
});

describe('a check', () => {
  it.each(['strict', '100%'])("with %s uses up no caller's limit", async (verify) => {
    @Injectable()
    class Quota {
      @Cached() @RateLimit({ limit: 2, window }) async find(id) {
        return id;
      }
    }
    const { app } = await start({ options: { defaults: { verify } }, providers: [Quota] });
    const find = (id) => setImmediate().then(() => app.get(Quota).find(id));
    expect(await eachOf([1, 1, 1, 1, 2], find)).toEqual([1, 1, 1, 1, 2]);
  });

  it('that is sampled takes no lock', async () => {
    @Injectable()
    class Report {
      @Cached({ verify: '100%' }) @WithLock() async build() {
        return 1;
      }
    }
    const { app, cache } = await start({ providers: [Report] });
    await eachOf([1, 2, 3], () => app.get(Report).build().then(setImmediate));
    expect(cache.stats()).toMatchObject({ locksAcquired: 1, verified: 0 });
  });

  it('finds a mismatch in a method that fills in its DTO', async () => {
    class Paging {
      size;
    }
    @Injectable()
    class Lists {
      total = 1;
      @Cached() async list(query) {
        return { size: (query.size ??= 10), total: this.total };
      }
    }
    const lists = (await start({ options: strict, providers: [Lists] })).app.get(Lists);
    await lists.list(new Paging());
    lists.total = 2;
    await expect(lists.list(new Paging())).rejects.toThrow('`total`');
  });

  it('sees a header that the handler appends to as it was before the hit', async () => {
    const seen = [];
    @Controller()
    class Links {
      @Get() @Cached({ headers: ['link'], verify: '100%' }) list(
        @Res({ passthrough: true }) response,
      ) {
        seen.push(response.append('link', 'next').getHeader('link'));
        return [];
      }
    }
    const { call } = await start({ platform: 'Express', controllers: [Links] });
    await eachOf([1, 2], () => call('/'));
    await expect.poll(() => seen).toEqual(['next', 'next']);
  });
});

describe.each(PLATFORMS)('on %s', (platform) => {
  @Controller()
  class Prices {
    price = 1;
    @Get('decorated/:id') @Cached() decorated(@Param('id') id) {
      return { id, price: this.price };
    }
    @Get('intercepted/:id') intercepted(@Param('id') id) {
      return { id, price: this.price };
    }
  }
  async function startOutdated(verify, name, providers) {
    const started = await start({
      platform,
      options: { defaults: { verify } },
      controllers: [Prices],
      providers,
    });
    const ask = () => started.call(`/${name}/7`);
    expect((await eachOf([1, 2, 3], ask)).map(({ cache }) => cache)).toEqual([
      'MISS',
      'HIT',
      'HIT',
    ]);
    await expect.poll(() => started.cache.stats().verified).toBe(2);
    started.app.get(Prices).price = 2;
    return { ...started, ask };
  }

  describe.each([
    ['decorated', []],
    ['intercepted', [{ provide: APP_INTERCEPTOR, useClass: HttpCacheInterceptor }]],
  ])('a route that is %s', (name, providers) => {
    it("fails with 'strict'", async () => {
      const { ask, warnings } = await startOutdated('strict', name, providers);
      expect((await ask()).status).toBe(500);
      expect(warnings()).toEqual([expect.stringMatching(`Prices.${name}.*\`price\``)]);
      expect((await ask()).json.price).toBe(2);
    });

    it('answers at once when it is sampled, and is healed afterwards', async () => {
      const { ask, cache } = await startOutdated('100%', name, providers);
      const found = new Promise((resolve) => cache.on('mismatch', resolve));
      expect((await ask()).json.price).toBe(1);
      expect(await found).toMatchObject({ path: 'price' });
      expect((await ask()).json.price).toBe(2);
    });
  });
});
