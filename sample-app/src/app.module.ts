import { Module, type MiddlewareConsumer, type NestModule } from '@nestjs/common';
import { ScheduleModule } from '@nestjs/schedule';
import { TerminusModule } from '@nestjs/terminus';
import { HybridCacheModule } from 'nestjs-hybrid-cache';
import { HybridCacheAdminModule } from 'nestjs-hybrid-cache/admin';
import { AccountsController } from './accounts/accounts.controller.js';
import { AccountsService } from './accounts/accounts.service.js';
import { Database } from './database.js';
import { DemoController } from './demo/demo.controller.js';
import { LocalGuard } from './monitoring/local.guard.js';
import { MonitoringController } from './monitoring/monitoring.controller.js';
import { NotesModule } from './notes/notes.module.js';
import { postgres } from './notes/postgres.js';
import { ProductsController } from './products/products.controller.js';
import { ProductsService } from './products/products.service.js';
import { StockReportJob } from './products/stock-report.job.js';
import { currentShop, selectShop } from './shops.js';

@Module({
  imports: [
    HybridCacheModule.forRoot({
      redis: process.env.REDIS_URL || undefined,
      keyPrefix: 'catalogue:',
      tenant: currentShop,
      tracker: postgres,
      // A test fails on any outdated hit. In production, one hit in a hundred is checked.
      defaults: { verify: process.env.NODE_ENV === 'test' ? 'strict' : '1%' },
    }),
    HybridCacheAdminModule.forRoot({ guards: [LocalGuard] }),
    ScheduleModule.forRoot(),
    TerminusModule,
    ...(postgres ? [NotesModule] : []),
  ],
  controllers: [ProductsController, AccountsController, MonitoringController, DemoController],
  providers: [Database, ProductsService, AccountsService, StockReportJob],
})
export class AppModule implements NestModule {
  configure(consumer: MiddlewareConsumer): void {
    // Accounts belong to no shop.
    consumer.apply(selectShop).forRoutes(ProductsController, DemoController);
  }
}
