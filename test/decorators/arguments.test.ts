// A method sees the arguments that it was called with.
import { EventEmitter } from 'node:events';
import { Injectable } from '@nestjs/common';
import mongoose from 'mongoose';
import { Cached, CacheEvict, CachePut, RateLimit, WithLock } from 'nestjs-hybrid-cache';
import { catchError, concat, lastValueFrom, Observable, of, throwError, toArray } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { gate, onTopologies, times } from '../support/world.js';
import { startWith, TOPOLOGIES } from './support.js';

class Payment {
  amount = 0;
}

class CheckedPayment extends Payment {
  async validate() {}
}

const AMOUNTS = [10, 20, 30];
const withOne = (dto, call) =>
  Promise.all(AMOUNTS.map((amount) => ((dto.amount = amount), call(dto))));

onTopologies(TOPOLOGIES, (the) => {
  describe.each<any>([
    ['@WithLock', () => WithLock()],
    ['@RateLimit', () => RateLimit({ limit: 99, window: '1m' })],
    ['@Cached', (hasKey) => Cached(hasKey ? { key: 'job' } : {})],
    ['@CachePut', () => CachePut({ key: 'last' })],
    ['@CacheEvict', () => CacheEvict({ key: 'last' })],
  ])('under %s', (_name, Decorate) => {
    it.each([
      ['a plain object', () => ({})],
      ['an instance', () => new Payment()],
      ['an entity with an `async` method', () => new CheckedPayment()],
    ])('three calls with %s that is reused pay three amounts', async (_kind, create) => {
      class Payments {
        @Decorate() async pay(dto) {
          return dto.amount;
        }
      }
      const { service } = await startWith(the.world, [Payments]);
      expect(await withOne(create(), (dto) => service.pay(dto))).toEqual(AMOUNTS);
    });

    it('a method gets the very objects that nobody has changed', async () => {
      let given;
      class Payments {
        @Decorate() async pay(dto) {
          given = dto;
        }
      }
      const { service } = await startWith(the.world, [Payments]);
      const dto = { lines: [new Payment()] };
      await service.pay(dto);
      expect(given).toBe(dto);
    });

    it("a caller's change of one field costs the method none of its writes", async () => {
      class Jobs {
        @Decorate(true) async run(job) {
          await Promise.resolve();
          job.done++;
          delete job.error;
          job.todo.shift();
        }
      }
      const { service } = await startWith(the.world, [Jobs]);
      const job: any = { done: 0, error: 'none', todo: [1] };
      const running = service.run(job);
      job.isQueued = true;
      await running;
      expect(job).toEqual({ done: 1, todo: [], isQueued: true });
    });

    it('a buffer that is transferred after the call breaks no call', async () => {
      class Files {
        @Decorate() async save(_bytes) {
          return 'saved';
        }
      }
      const { service } = await startWith(the.world, [Files]);
      const bytes = new Uint8Array(8);
      const saving = service.save(bytes);
      structuredClone(bytes, { transfer: [bytes.buffer] });
      expect([await saving, await service.save({})]).toEqual(['saved', 'saved']);
    });
  });

  it('a date that moves through three days gives three days, and they are what is stored', async () => {
    class Calendar {
      @Cached() async day(date) {
        return date.getUTCDate();
      }
      @Cached() async days() {
        const date = new Date(0);
        return Promise.all([1, 2, 3].map((day) => (date.setUTCDate(day), this.day(date))));
      }
    }
    const { service } = await startWith(the.world, [Calendar]);
    expect([await service.days(), await service.days()]).toEqual(Array(2).fill([1, 2, 3]));
  });

  it("a load that may be another call's keeps the load around it from being stored", async () => {
    let runs = 0;
    class Pages {
      @Cached() async row(query) {
        await the.world.quiet();
        return query.id;
      }
      @Cached() async page() {
        runs++;
        const query = { id: 1 };
        const loading = this.row(query);
        await Promise.resolve();
        query.id = 2;
        return loading;
      }
    }
    const { service, cache } = await startWith(the.world, [Pages], { defaults: { l2: false } });
    await service.page();
    await service.page();
    expect([runs, cache.stats().entries]).toEqual([2, 0]);
  });

  it("what a method makes of a reused argument does not reach another key's call", async () => {
    class Pages {
      @Cached({ key: (query) => query.list }) async find(query) {
        query.page -= 1;
        return `${query.list} from ${query.page * 10}`;
      }
    }
    const { service } = await startWith(the.world, [Pages]);
    const query = {};
    const find = (list) => service.find(Object.assign(query, { list, page: 1 }));
    expect(await Promise.all(['a', 'b'].map(find))).toEqual(['a from 0', 'b from 0']);
  });

  it('a put whose method changes its own key stores nothing', async () => {
    class Drafts {
      @CachePut({ key: ({ version }) => `draft:${version}` }) async save(draft) {
        draft.version++;
        return draft;
      }
    }
    const { service, cache } = await startWith(the.world, [Drafts]);
    await service.save({ version: 1 });
    expect(await cache.has('draft:1')).toBe(false);
  });

  it('an `async *` method sees its arguments as they are at its first step', async () => {
    class Rows {
      @WithLock() async *find(query) {
        yield query.limit;
      }
    }
    const { service } = await startWith(the.world, [Rows]);
    const query = { limit: 1 };
    const rows = service.find(query);
    query.limit = 5;
    const first = rows.next();
    query.limit = 9;
    expect((await first).value).toBe(5);
    await rows.return();
  });

  it('neither of two changes of one count is lost', async () => {
    class Accounts {
      @RateLimit({ limit: 9, window: '1m' }) async debit(account) {
        account.balance -= 30;
      }
      async fee(account) {
        account.balance -= 5;
      }
    }
    const { service } = await startWith(the.world, [Accounts]);
    const account = { balance: 100 };
    await Promise.all([service.debit(account), service.fee(account)]);
    expect(account.balance).toBe(65);
  });

  it("Observables that are made together see each other's writes", async () => {
    class Accounts {
      @CacheEvict({ key: 'balance' }) debit(account, amount): Observable<number> {
        return of((account.balance -= amount));
      }
    }
    const { service } = await startWith(the.world, [Accounts]);
    const account = { balance: 100 };
    const both = concat(service.debit(account, 10), service.debit(account, 20));
    expect(await lastValueFrom(both.pipe(toArray()))).toEqual([90, 70]);
  });

  it('an Observable that fails gives its values first', async () => {
    class Imports {
      @CacheEvict({ key: 'rows' }) run(): Observable<number> {
        return concat(
          of(1, 2),
          throwError(() => new Error('bad row')),
        );
      }
    }
    const { service } = await startWith(the.world, [Imports]);
    const all = service.run().pipe(
      catchError(({ message }) => of(message)),
      toArray(),
    );
    expect(await lastValueFrom(all)).toEqual([1, 2, 'bad row']);
  });

  it('properties and items are put back in their order', async () => {
    class Lists {
      @WithLock() async find(order, ids) {
        return [...Object.keys(order), ...ids];
      }
    }
    const { service } = await startWith(the.world, [Lists]);
    const [order, ids] = [{ price: 'ASC', year: 'ASC' } as any, new Set([1, 2])];
    const finding = service.find(order, ids);
    delete order.price;
    ids.delete(1);
    expect([await finding, order, [...ids]]).toEqual([
      ['price', 'year', 1, 2],
      { year: 'ASC' },
      [2],
    ]);
  });

  it('a batch that is cleared and filled again keeps its items, also behind a running one', async () => {
    const [first, sent] = [gate(), []];
    class Mail {
      @WithLock() async flush(batch) {
        if (sent.push([...batch]) === 1) await first.factory();
      }
    }
    const { service } = await startWith(the.world, [Mail]);
    const batch = [];
    const flush = (...items) => {
      batch.push(...items);
      const flushing = service.flush(batch);
      batch.length = 0;
      return flushing;
    };
    const flushes = [flush(1, 2)];
    await first.started;
    flushes.push(flush(3, 4));
    await Promise.resolve();
    batch.push(5);
    first.finish();
    await Promise.all(flushes);
    expect([...sent, batch]).toEqual([[1, 2], [3, 4], [5]]);
  });

  describe('a method that writes to a reused argument', () => {
    class Jobs {
      @RateLimit({ limit: 99, window: '1m' }) async run(job, write) {
        write(job);
      }
      @WithLock({ key: ({ id }) => `job:${id}` }) async runLocked(job, write) {
        write(job);
      }
    }
    const warningOf = (name) => [expect.stringContaining(`Jobs.${name}: an argument changed`)];

    it('warns if the caller may have reset what it overwrites', async () => {
      const { service, warnings } = await startWith(the.world, [Jobs]);
      const [job, addFee] = [{ amount: 0 }, (given) => (given.amount += 5)];
      await Promise.all(AMOUNTS.map(() => ((job.amount = 100), service.run(job, addFee))));
      expect(warnings()).toEqual(warningOf('run'));
    });

    it('keeps the members that it adds to a set from which the caller takes', async () => {
      const { service } = await startWith(the.world, [Jobs]);
      const todo = new Set(['a', 'b']);
      const visit = (id) => (todo.delete(id), service.run(todo, (set) => set.add(`${id}/child`)));
      await Promise.all(['a', 'b'].map(visit));
      expect(todo).toEqual(new Set(['a/child', 'b/child']));
    });

    it('warns if its write to a list is lost', async () => {
      const { service, warnings } = await startWith(the.world, [Jobs]);
      const queue = ['a', 'b'];
      const running = service.run(queue, (list) => list.shift());
      queue.shift();
      await running;
      expect(warnings()).toEqual(warningOf('run'));
    });

    it.each<any>([
      [
        'reaches a part that the caller has left alone',
        (job) => job.report.push(job.id),
        AMOUNTS,
        [],
      ],
      ['warns if it writes to a copy', (job) => (job.isDone = true), [], warningOf('runLocked')],
    ])('%s', async (_name, write, report, warned) => {
      const { service, warnings } = await startWith(the.world, [Jobs]);
      const job = { id: 0, report: [] };
      await Promise.all(AMOUNTS.map((id) => service.runLocked(Object.assign(job, { id }), write)));
      expect([job.report.sort((a, b) => a - b), warnings()]).toEqual([report, warned]);
    });
  });

  describe('under a lock', () => {
    class Accounts {
      paused;
      @WithLock() async add(account) {
        const { total, amount = 1 } = account;
        await this.paused?.();
        account.total = total + amount;
        account.log?.push('ran');
        return { ...account, amount };
      }
    }

    it("the holders see each other's writes, however their calls interleave", async () => {
      const { service } = await startWith(the.world, [Accounts]);
      const account = { total: 0 };
      await times(20, async (worker) => {
        for (let tick = 0; tick < worker; tick++) await Promise.resolve();
        for (let call = 0; call < 3; call++) await service.add(account);
      });
      expect(account.total).toBe(60);
    });

    it('writes to a reused argument reach the caller and the next holder', async () => {
      const { service } = await startWith(the.world, [Accounts]);
      const account = { total: 0, log: [] };
      await withOne(account, (dto) => (dto.log.push('called'), service.add(dto)));
      expect(account.total).toBe(60);
      expect(account.log).toEqual([...Array(3).fill('called'), ...Array(3).fill('ran')]);
    });

    it('an argument may be reused while an earlier call holds it', async () => {
      const { service } = await startWith(the.world, [Accounts]);
      const [first, account] = [gate(), { total: 0, amount: 0 }];
      service.paused = first.factory;
      const holding = service.add(account);
      await first.started;
      const later = withOne(account, (dto) => service.add(dto));
      first.finish();
      await holding;
      expect((await later).map(({ amount }) => amount)).toEqual(AMOUNTS);
    });

    it('a connection or a service in a reused argument is never copied', async () => {
      class Repository {
        queries = 0;
        async find() {}
      }
      const { service, warnings } = await startWith(the.world, [Accounts]);
      const handles = { connection: new EventEmitter(), repository: new Repository() };
      const [first] = await withOne({ ...handles, total: 0 }, (dto) => {
        dto.connection.on('end', () => {});
        dto.repository.queries++;
        return service.add(dto);
      });
      expect(first.amount).toBe(10);
      expect(first.connection).toBe(handles.connection);
      expect(first.repository).toBe(handles.repository);
      expect(warnings()).toEqual([]);
    });

    describe('what may be the state of a service is never put back', () => {
      class Mutex {
        state = 'free';
        async take() {
          this.state = 'taken';
        }
      }
      class Memo {
        known = { state: 'free' };
        async take() {
          this.known.state = 'taken';
        }
      }
      @Injectable()
      class Provider extends Mutex {}
      class Order {
        known = new Mutex();
        async take() {
          await this.known.take();
        }
      }
      const Seat = new mongoose.Mongoose().model('Seat', new mongoose.Schema({ state: String }));
      const take = (given) => void given.take();

      it.each<any>([
        ['a field that a method assigns', () => new Mutex(), take, 1],
        ['what a field holds', () => new Memo(), take, 1],
        ['an entity inside an entity', () => new Order(), take, 1],
        ['a document', () => new Seat({ state: 'free' }), (seat) => (seat.state = 'taken'), 1],
        ['a provider', () => new Provider(), take, 0],
      ])('%s', async (_kind, create, change, count) => {
        class Readers {
          @WithLock() async read(given) {
            return (given.known ?? given).state;
          }
        }
        const { service, warnings } = await startWith(the.world, [Readers]);
        const given = create();
        const reading = service.read(given);
        change(given);
        expect(await reading).toBe('taken');
        expect(warnings()).toEqual(
          Array(count).fill(expect.stringContaining('could not be put back')),
        );
      });
    });

    it('an instance with private state is put back too', async () => {
      class Sealed extends Payment {
        #secret = 1;
        total = this.#secret;
        reveal() {
          return this.#secret;
        }
      }
      const { service, warnings } = await startWith(the.world, [Accounts]);
      const results = await withOne(new Sealed(), (dto) => service.add(dto));
      expect([results.map(({ amount }) => amount), warnings()]).toEqual([AMOUNTS, []]);
    });

    it('a queue that the caller fills and the holders drain sends each item once', async () => {
      const sent = [];
      class Mail {
        @WithLock() async drain(queue) {
          sent.push(...queue.splice(0));
        }
      }
      const { service } = await startWith(the.world, [Mail]);
      const queue = [];
      await Promise.all([1, 2, 3].map((item) => (queue.push(item), service.drain(queue))));
      expect([sent, queue]).toEqual([[1, 2, 3], []]);
    });

    it('a change that cannot be undone gets one warning', async () => {
      class Readers {
        @WithLock() async read(_dto) {}
      }
      const { service, warnings } = await startWith(the.world, [Readers]);
      const dto = { amount: 10 };
      const reading = service.read(dto);
      Object.freeze(Object.assign(dto, { amount: 20 }));
      await reading;
      expect(warnings()).toEqual([expect.stringMatching(/Readers.read: .* could not be put back/)]);
    });
  });

  it('a miss looks at a bounded part of a large argument', async () => {
    class Reports {
      @Cached({ key: 'sum' }) @WithLock() async sum(_input) {}
    }
    let looks = 0;
    const counting = { ownKeys: (row) => (looks++, Reflect.ownKeys(row)) };
    const rows = Array.from({ length: 50_000 }, (_, id) => new Proxy({ id }, counting));
    await (await startWith(the.world, [Reports])).service.sum(rows);
    expect(looks).toBeLessThanOrEqual(2000);
  });

  it('so do many calls at once that share one', async () => {
    class Reports {
      @RateLimit({ limit: 999, window: '1m' }) async sum(_rows) {}
    }
    let looks = 0;
    const rows = Object.defineProperty(Array(5000).fill(0), 0, { get: () => looks++ });
    const { service } = await startWith(the.world, [Reports]);
    await Promise.all(Array.from({ length: 500 }, () => service.sum(rows)));
    expect(looks).toBeLessThanOrEqual(100);
  });
});
