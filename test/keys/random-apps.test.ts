// Builds each random app twice, with the cache and without, and asks both the same questions.
import { AsyncLocalStorage } from 'node:async_hooks';
import { Controller, Get, Inject, Injectable, Param, Req, Scope } from '@nestjs/common';
import { APP_INTERCEPTOR } from '@nestjs/core';
import fc from 'fast-check';
import { Cached, HttpCacheInterceptor, memoryStore } from 'nestjs-hybrid-cache';
import { expect, it } from 'vitest';
import { PLATFORMS } from '../support/apps.js';
import { rounds } from '../support/length.js';
import { start } from './support.js';

const APPS = Number(process.env.RANDOM_APPS ?? rounds(20, 60));
const visit = new AsyncLocalStorage<{ tenant: string; user: string }>();

const some = (item, minLength, maxLength) => fc.array(item, { minLength, maxLength, size: 'max' });
const service = fc.record({
  scope: fc.constantFrom(Scope.DEFAULT, Scope.DEFAULT, Scope.TRANSIENT),
  hasKey: fc.boolean(),
  readsUser: fc.boolean(),
  takesObject: fc.boolean(),
});
const route = fc.record({
  cachedBy: fc.constantFrom('nothing', 'derived key', 'scope', 'public scope'),
  isRequestScoped: fc.constantFrom(false, false, false, true),
  reads: fc.subarray(['user', 'language', 'tenant']),
  /** These are taken modulo what there is. A route calls only routes before it. */
  services: some(fc.nat(9), 0, 2),
  route: fc.option(fc.nat(9), { freq: 2 }),
});
const question = fc.record({
  route: fc.nat(9),
  id: fc.constantFrom('1', '1', '2'),
  user: fc.constantFrom('ann', 'bob'),
  language: fc.constantFrom('en', 'en', 'fr'),
  tenant: fc.constantFrom('a', 'a', 'b'),
});
const plan = fc.record({
  platform: fc.constantFrom(...PLATFORMS),
  hasStore: fc.boolean(),
  hasInterceptor: fc.boolean(),
  hasKeyContext: fc.boolean(),
  services: some(service, 1, 3),
  routes: some(route, 2, 4),
  /** The questions of one round are asked at the same time. */
  rounds: some(some(question, 1, 3), 15, 15),
});

/** A service declares what it reads, by `keyContext` or by its key, as the docs ask. */
function defineService(
  { scope, hasKey, readsUser, takesObject },
  index,
  { hasKeyContext },
  cached,
) {
  const isKeyed = hasKey && scope === Scope.DEFAULT;
  const user = () => (readsUser && (hasKeyContext || isKeyed) ? visit.getStore().user : '');
  const idOf = (given) => (takesObject ? given.id : given);
  const key = (given) => `service ${index} ${idOf(given)} ${user()}`;
  @Injectable({ scope })
  class Service {
    table = '';
    @cached(isKeyed ? { key } : {}) async find(given) {
      return [index, this.table, idOf(given), visit.getStore().tenant, user()];
    }
    /** With one object for all its calls, as a loop over pages may do. */
    findAll(ids) {
      const query = { id: '' };
      return Promise.all(
        ids.map((id) => this.find(takesObject ? Object.assign(query, { id }) : id)),
      );
    }
  }
  return Service;
}

function define(app, isCached) {
  const cached = (options) => (isCached ? Cached(options) : () => {});
  const services = app.services.map((one, index) => defineService(one, index, app, cached));
  const controllers = [];
  const instances = [];
  const languages = new AsyncLocalStorage<string>();

  for (const [index, one] of app.routes.entries()) {
    const isPublic = one.cachedBy === 'public scope';
    const hasScope = one.cachedBy === 'scope' || one.isRequestScoped;
    const scope = isPublic ? 'public' : hasScope ? ({ headers }) => headers.who : undefined;
    const decorator = one.cachedBy === 'nothing' ? () => {} : cached({ scope });
    const used = [0, 1].map((at) => services[(one.services[at] ?? 0) % services.length]);

    @Controller({ path: `r${index}`, scope: one.isRequestScoped ? Scope.REQUEST : Scope.DEFAULT })
    class Route {
      readonly services;
      constructor(@Inject(used[0]) first, @Inject(used[1]) second) {
        this.services = [first, second].slice(0, one.services.length);
        if (!one.isRequestScoped) instances[index] = this;
        for (const [at, instance] of [first, second].entries())
          if (app.services[services.indexOf(used[at])].scope === Scope.TRANSIENT)
            instance.table = `table of ${index}`;
      }

      @Get(':id') @decorator async answer(@Param('id') id) {
        const { tenant, user } = visit.getStore();
        if (isPublic) return { index, id, tenant };
        const facts = { tenant, user, language: languages.getStore() };
        const other = one.route === null || index === 0 ? undefined : instances[one.route % index];
        return {
          index,
          id,
          facts: one.reads.map((name) => facts[name]),
          found: await Promise.all(this.services.map((instance) => instance.findAll([id, '3']))),
          other: await other?.answer(id),
        };
      }

      @Get(':id/user') @decorator user(@Req() request) {
        return { user: isPublic ? '' : (request.raw ?? request).user };
      }
    }
    controllers.push(Route);
  }

  const interceptor = { provide: APP_INTERCEPTOR, useClass: HttpCacheInterceptor };
  return start({
    platform: app.platform,
    options: {
      tenant: () => visit.getStore()?.tenant,
      ...(app.hasStore && { store: memoryStore() }),
      ...(app.hasKeyContext && { keyContext: () => visit.getStore()?.user }),
    },
    controllers,
    providers: [...services, ...(isCached && app.hasInterceptor ? [interceptor] : [])],
    prepare: (nest) =>
      nest.use((request, _response, next) => {
        const { who: user, place: tenant, 'accept-language': language } = request.headers;
        request.user = user;
        languages.run(language, () => visit.run({ tenant, user }, next));
      }),
  });
}

it(`gives the uncached answer in ${APPS} random apps`, { timeout: 600_000 }, async () => {
  let [answers, hits] = [0, 0];
  const property = fc.asyncProperty(plan, async (app) => {
    const [plain, cached] = [await define(app, false), await define(app, true)];
    async function ask({ call }, { route: index, id, user, language, tenant }) {
      const path = `/r${index % app.routes.length}/${id}${index > 7 ? '/user' : ''}`;
      const { status, json } = await call(path, {
        who: user,
        place: tenant,
        'accept-language': language,
      });
      expect(status).toBe(200);
      return json;
    }
    try {
      for (const round of app.rounds) {
        const askAll = (one) => Promise.all(round.map((asked) => ask(one, asked)));
        expect(await askAll(cached)).toEqual(await askAll(plain));
        answers += round.length;
      }
      const { l1Hits, l2Hits } = cached.cache.stats();
      hits += l1Hits + l2Hits;
    } finally {
      await Promise.all([plain.app.close(), cached.app.close()]);
    }
  });
  await fc.assert(property, { seed: 20, numRuns: APPS, endOnFailure: true });
  expect(hits).toBeGreaterThan(answers / 3);
});
