import { Controller, Get, Post, UseGuards } from '@nestjs/common';
import { Cached, CacheEvict, RateLimit } from 'nestjs-hybrid-cache';
import { AccountsService } from './accounts.service.js';
import { PasswordGuard, TokenGuard, User } from './guards.js';

@Controller()
export class AccountsController {
  constructor(private readonly accounts: AccountsService) {}

  // Counted before the guard runs, so that wrong passwords count too.
  @Post('login')
  @RateLimit({
    limit: 5,
    window: '1m',
    algorithm: 'sliding-window',
    blockFor: '1m',
    stage: 'guard',
  })
  @UseGuards(PasswordGuard)
  @CacheEvict({ tags: (user) => [`user:${user}`] })
  async login(@User() user: string): Promise<{ token: string }> {
    return { token: await this.accounts.startSession(user) };
  }

  // With no `key`, each caller has an entry of their own.
  @Get('me')
  @UseGuards(TokenGuard)
  @Cached({ ttl: '1m', tags: (user) => [`user:${user}`] })
  async me(@User() user: string): Promise<{ user: string; sessions: number }> {
    return { user, sessions: await this.accounts.countSessions(user) };
  }
}
