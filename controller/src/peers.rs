//! The service that other controllers use.

use tidemark_core::Event;
use tidemark_proto::control::internal::peers_server::Peers;
use tidemark_proto::control::internal::{Envelope, GlanceRequest, GlanceResponse, Nothing};
use tonic::{Request, Response, Status, Streaming};

use crate::driver::Input;
use crate::views::Views;

#[tonic::async_trait]
impl Peers for Views {
    async fn post(
        &self,
        request: Request<Streaming<Envelope>>,
    ) -> Result<Response<Nothing>, Status> {
        let mut envelopes = request.into_inner();
        while let Some(Envelope { from, letter }) = envelopes.message().await? {
            let letter = serde_json::from_str(&letter)
                .map_err(|error| Status::invalid_argument(error.to_string()))?;
            self.driver.tell(Input::Event(Event::Letter(from.into(), letter)));
        }
        Ok(Response::new(Nothing {}))
    }

    async fn glance(
        &self,
        request: Request<GlanceRequest>,
    ) -> Result<Response<GlanceResponse>, Status> {
        let glance = self.own_glance(request.into_inner().marks).await?;
        let json = serde_json::to_string(&glance).expect("a glance is plain data");
        Ok(Response::new(GlanceResponse { json }))
    }
}
