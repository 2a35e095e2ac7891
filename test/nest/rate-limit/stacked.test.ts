import { Controller, Get, Injectable } from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import { RateLimit, RateLimitGuard, RateLimitService } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { inTurn, PLATFORMS, startApp, startContext, window } from '../../support/apps.js';

const failures = { limit: 5, window, count: 'failures', blockFor: '1h', name: 'failures' } as const;
const burst = { limit: 1, window, name: 'burst' };
const POLICY = { 'ratelimit-policy': '"9-in-86400s";q=9;w=86400' };

describe.each(PLATFORMS)('on %s', (platform) => {
  it.each(['interceptor', 'guard', 'module'])(
    'a call that another rule refuses is no failure, counted in the %s',
    async (where) => {
      const isGlobal = where === 'module';
      const Failures = isGlobal ? () => {} : RateLimit({ ...failures, stage: where as any });
      @Controller()
      class Login {
        @Get() @Failures @RateLimit(burst) login() {}
      }
      const { call } = await startApp(platform, {
        controllers: [Login],
        ...(isGlobal && {
          options: { rateLimit: failures },
          providers: [{ provide: APP_GUARD, useClass: RateLimitGuard }],
        }),
      });
      const answers = await inTurn(8, () => call('/'));
      expect(answers.map(({ status }) => status)).toEqual([200, 429, 429, 429, 429, 429, 429, 429]);
      expect(answers[7].headers.ratelimit).toMatch(/"failures";r=5;/);
    },
  );

  it('a calendar window shows its usual length in the headers', async () => {
    @Controller()
    class Reports {
      @Get() @RateLimit({ limit: 9, window: 'day', timeZone: 'Europe/Paris' }) build() {}
    }
    const { call } = await startApp(platform, { controllers: [Reports] });
    expect((await call('/')).headers).toMatchObject(POLICY);
  });
});

it("a service's call that another rule refuses is no failure, and one that throws is", async () => {
  @Injectable()
  class Auth {
    @RateLimit({ ...failures, key: 'k' }) @RateLimit(burst) async login() {
      throw new Error('Wrong password');
    }
  }
  const app = await startContext({ providers: [Auth] });
  await inTurn(7, () =>
    app
      .get(Auth)
      .login()
      .catch(() => {}),
  );
  const status = await app.get(RateLimitService).peek('k', { limit: 5, window, name: 'failures' });
  expect(status.count).toBe(1);
});
